from countmodels._cext.ingarch import feedback

class Likelihood(feedback.Likelihood):
    def __init__(self, pseudocount: float, *arguments: object) -> None: ...

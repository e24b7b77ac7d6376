"""The names of the months in the main European languages."""

import unicodedata
from functools import cache

# Without accents. A slash divides forms of one name that do not start alike.
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar/janner februar/feber marz/maerz/mrz april mai juni juli august september oktober "
    "november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart/mrt april mei juni juli augustus september oktober november december",
    # Swedish, Danish and Norwegian
    "januari februari mars/marts april maj juni juli augusti september oktober november desember",
    "styczen/stycznia luty/lutego marzec/marca kwiecien/kwietnia maja czerwiec/czerwca "
    "lipiec/lipca sierpien/sierpnia wrzesien/wrzesnia pazdziernika listopada grudzien/grudnia",
)


@cache
def _build_prefix_table() -> dict[str, int]:
    months: dict[str, set[int]] = {}
    for language in _MONTH_NAMES:
        for month, forms in enumerate(language.split(), 1):
            for name in forms.split("/"):
                for length in range(3, len(name) + 1):
                    months.setdefault(name[:length], set()).add(month)
    return {
        prefix: candidates.pop() for prefix, candidates in months.items() if len(candidates) == 1
    }


def parse_month_name(word: str) -> int:
    """Return the month number of a name or its abbreviation; 0 for any other `word`."""
    letters = unicodedata.normalize("NFD", word.casefold().rstrip("."))
    return _build_prefix_table().get("".join(k for k in letters if not unicodedata.combining(k)), 0)

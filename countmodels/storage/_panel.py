"""A panel as plain state. Every key here is part of the storage format."""

from countmodels.data._design import ArrayDesign, Design, FormulaDesign
from countmodels.data._formula import parse_formula
from countmodels.data._layout import Layout
from countmodels.data._panel import Panel
from countmodels.data._records import InputSchema, Records
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._working import WorkingWeek
from countmodels.storage._archive import Saved
from countmodels.storage._frames import deserialize_index, serialize_index


def serialize_time(time: TimeAxis) -> Saved:
    step = {"slots": time.step.slots} if isinstance(time.step, WorkingWeek) else time.step
    state = {"dated": time.dated, "regular": time.regular, "step": step}
    labels: Saved = {"week_system": time.week_system, "categories": time.categories}
    if time.year_start != 1:
        labels["year_start"] = time.year_start
    return serialize_index(time.index) | state | labels


def deserialize_time(state: Saved) -> TimeAxis:
    step = WorkingWeek(state["step"]["slots"]) if isinstance(state["step"], dict) else state["step"]
    labels = state["week_system"], state["categories"], state.get("year_start", 1)
    return TimeAxis(deserialize_index(state), step, state["dated"], state["regular"], *labels)


def serialize_layout(layout: Layout) -> Saved:
    return {"name": layout.name, "modes": layout.modes, "levels": layout.levels}


def deserialize_layout(state: Saved) -> Layout:
    return Layout(state["name"], state["modes"], state["levels"])


def serialize_design(design: Design) -> Saved:
    if isinstance(design, ArrayDesign):
        return {"kind": "array", "inputs": design.inputs, "constant": design.constant}
    return {
        "kind": "formula",
        "formula": design.formula.text,
        "parts": design.formula.parts,
        "namespace": design.namespace,
        "categories": design.declared_categories,
        "columns": {name: design.reference.columns[name] for name in design.inputs},
        "time": serialize_time(design.reference.time),
        "by_calendar": design.by_calendar,
    }


def deserialize_design(state: Saved, layout: Layout) -> Design:
    if state["kind"] == "array":
        return ArrayDesign(state["inputs"], state["constant"])
    reference = Records(None, state["columns"], deserialize_time(state["time"]), layout)
    fitted_state = state["namespace"], state["categories"], reference, state["by_calendar"]
    return FormulaDesign(parse_formula(state["formula"], state["parts"]), *fitted_state)


def serialize_input_schema(schema: InputSchema) -> Saved:
    return {
        "time": schema.time,
        "modes": schema.modes,
        "missing": schema.missing,
        "fill_value": schema.fill_value,
        "consecutive": schema.consecutive,
        "sources": schema.sources,
        "continuous": schema.continuous,
        "week_system": schema.week_system,
        "reads_ranges": schema.parses_intervals,
    }


def deserialize_input_schema(state: Saved, is_many: bool = False) -> InputSchema:
    return InputSchema(
        state["time"],
        state["modes"],
        state["missing"],
        state["fill_value"],
        state["consecutive"],
        state["sources"],
        state["continuous"],
        state["week_system"],
        is_many,
        state.get("reads_ranges", False),
    )


def serialize_panel(panel: Panel) -> Saved:
    return {
        "counts": panel.records.counts,
        "columns": panel.records.columns,
        "time": serialize_time(panel.time),
        "layout": serialize_layout(panel.layout),
        "rules": serialize_input_schema(panel.schema),
        "design": serialize_design(panel.design),
    }


def deserialize_panel(state: Saved) -> Panel:
    layout = deserialize_layout(state["layout"])
    records = Records(state["counts"], state["columns"], deserialize_time(state["time"]), layout)
    return Panel(
        records,
        deserialize_design(state["design"], layout),
        deserialize_input_schema(state["rules"]),
    )

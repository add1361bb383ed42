"""Write the manual's pages on the case keys, the units and the commands, and the JSON Schema of a case.

They are made from the code, so that they stay true. With --check, this script only compares them with the files.
"""

import json
import re
import sys
import typing
from pathlib import Path

import click

from darcyx.case import schema
from darcyx.case.physics import MODELS
from darcyx.cli.main import cli
from darcyx.report.figures import with_superscripts

DOCS = Path(__file__).resolve().parents[1] / "docs"
NOTICE = "<!-- Written by scripts/write_reference.py. Change that script or the code, and not this page. -->"

# The symbol and the meaning of each key of [material]. The units come from the code.
MATERIAL_TERMS = {
    "conductivity": ("K", "The hydraulic conductivity. It may be a list with a value for each axis, or a tensor."),
    "storage": ("S_s", "The specific storage. The storativity is this times the thickness."),
    "kinematic_viscosity": (r"\nu", "The viscosity divided by the density. Conduits and the Reynolds numbers use it."),
    "permeability": ("k", "The intrinsic permeability. It may be a list with a value for each axis, or a tensor."),
    "viscosity": (r"\mu", "The dynamic viscosity of the fluid."),
    "porosity": (r"\phi", "The share of the volume that the fluid fills."),
    "compressibility": ("c_t", "The total compressibility of the fluid and the pores."),
    "density": (r"\rho", "The density of the liquid."),
    "gravity": ("g", "The acceleration of gravity, which acts down the last axis."),
    "bottom": (r"z_\text{bottom}", "The elevation of the aquifer's base. Giving it makes the aquifer unconfined."),
    "top": (
        r"z_\text{top}",
        "The elevation of the aquifer's top. Where the head is above it, the aquifer is confined.",
    ),
    "specific_yield": ("S_y", "The water that a unit area releases when the water table falls by one metre."),
    "exponent": (r"\alpha", "The exponent of Izbash's law. It is 0 for Darcy's law, and positive for pre-Darcy flow."),
    "reference_flux": (r"q_\text{ref}", "The flux at which Izbash's law has the given conductivity."),
    "resistance": ("a", "The coefficient of the pre-Darcy law in density. Its unit depends on the exponent: give SI."),
    "bulk_modulus": (r"\omega", "The factor that turns the gradient of the density into that of the pressure."),
    "quadratic_resistance": ("b", "Forchheimer's coefficient. Times the square of the flux, it adds to the gradient."),
    "forchheimer_constant": ("c_F", "Forchheimer's dimensionless constant, which is often near 0.55."),
    "transition_flux": ("q_t", "The flux below which the flow is pre-Darcy."),
    "threshold": ("G", "The gradient below which nothing flows."),
    "gamma": (
        r"\gamma",
        "The exponent in the gas's law of pressure against density. It is 1 at a constant temperature.",
    ),
    "reference_pressure": (r"p_\text{ref}", "An absolute pressure at which the gas's density is known."),
    "reference_density": (r"\rho_\text{ref}", "The density of the gas at that pressure."),
    "klinkenberg": ("b", "Klinkenberg's slip factor. The permeability appears larger by this over the pressure."),
    "molar_mass": ("M", "The molar mass of the gas. Tables of a gas and standard volumes use it."),
    "gas": ("", "A name that CoolProp knows, or a table of the compressibility factor and the viscosity."),
    "temperature": ("T", "The temperature of the gas."),
    "drag": (r"\mu / k", "The viscosity divided by the permeability."),
    "inertia": (r"\rho / \phi", "The density divided by the porosity."),
}
FORM_NAMES = {"head": "in head", "pressure": "in pressure", "density": "in density", "drag": "with its coefficients"}

KEYS_INTRODUCTION = """\
This page lists every key of a case file. [Writing a case](../how-to/cases.md) explains the kinds of value that they
take.

A physical quantity has the symbol that this manual uses for it, and the SI unit in which a bare number is read. The
unit 1 marks a pure number. Names, files, counts and choices have neither.

The units are those of a liquid in a case that is written in head. In a case that is written in pressure, pascals
take the place of metres of head. For a gas, and for `pre-darcy` in density, kilograms take the place of cubic
metres of fluid."""

UNITS_INTRODUCTION = """\
Write a unit after the number, as in `"66 m/d"`, `"3e-6 1/psi"` or `"500 m3/d"`. Units can be multiplied, divided
and raised to powers, as `m2`, `m^2` or `m²`. A bare number is in SI units.

The names follow the usage of groundwater and reservoir work. `mD` and `md` are both the millidarcy, and `bbl` has
42 gallons. `D` is the darcy, except that it is the day in `ft/D`. Letter case does not matter where it cannot
change the meaning. `Mm3` and `Mg` are ambiguous, so darcyx refuses them.

## Gauge pressures and standard volumes

| Units | They refer to |
|---|---|
| `barg`, `mbarg`, `kPag`, `MPag`, `psig` | An atmosphere of 101.325 kPa. |
| `Sm3`, `kSm3`, `MSm3` | 15 °C and 101.325 kPa. |
| `Nm3` | 0 °C and 101.325 kPa. |
| `scf`, `Mscf` (a thousand), `MMscf` (a million) | 60 °F and 14.696 psia. |

For another atmospheric pressure, give absolute pressures, or add an `offset` to a record.

A standard volume stands for a mass of gas, and a note in the run states the density that was used. For a named gas,
that density comes from CoolProp. Otherwise it is that of an ideal gas with the case's `molar_mass`. Without a molar
mass, `isentropic-gas` evaluates its own law at 1 atm, and warns unless its reference pressure is close to that."""


def table(header, rows):
    """Return the lines of a Markdown table, with a blank line after it."""
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (header, *rows)]
    return [f"| {lines[0]} |", "|" + "---|" * len(header), *(f"| {line} |" for line in lines[1:]), ""]


def code(words):
    return ", ".join(f"`{word}`" for word in words)


def formula(symbol):
    return f"${symbol}$" if symbol else ""


def inner_section(annotation):
    """Return the class of the section that a key holds, or None if it holds a value."""
    if isinstance(annotation, type) and issubclass(annotation, schema.Section):
        return annotation
    return next(filter(None, map(inner_section, typing.get_args(annotation))), None)


def key_tables(section, name=""):
    """Yield the lines that describe a section of the schema, and the sections within it."""
    rows = []
    for key, field in section.model_fields.items():
        default = (
            ""
            if field.default in (None, {}, [])
            else "required"
            if field.is_required()
            else code([json.dumps(field.default)])
        )
        choices = list(MODELS) if key == "model" else schema._choices(field.annotation)
        meaning, extra = (
            field.description + (f" One of {code(choices)}." if choices else ""),
            field.json_schema_extra or {},
        )
        rows.append([f"`{key}`", meaning, formula(extra.get("symbol")), extra.get("unit", ""), default])
    header = ["Key", "Meaning", "Symbol", "Unit", "Default"]
    filled = [column for column in range(len(header)) if any(row[column] for row in rows)]
    yield from (f"## `{name}`" if name else "## Top level", "")
    yield from table([header[column] for column in filled], [[row[column] for column in filled] for row in rows])
    for key, field in section.model_fields.items():
        if key == "material":
            yield from material_tables()
        elif inner := inner_section(field.annotation):
            yield from key_tables(inner, f"{name}.{key}".lstrip("."))


def material_tables():
    """Yield the lines that explain each material key, and those that say which model needs which."""
    forms = [(model, physics) for model, ways in MODELS.items() for physics in ways]
    units = {}
    for _, physics in forms:
        for key, rule in physics.materials.items():
            unit = with_superscripts(rule.unit.replace("*", " ")) or "1"
            units.setdefault(key, {})["" if key == "gas" else "SI" if key == "resistance" else unit] = None
    rows = [
        [f"`{key}`", MATERIAL_TERMS[key][1], formula(MATERIAL_TERMS[key][0]), ", or in pressure ".join(found)]
        for key, found in units.items()
    ]
    yield from ("## `material`", "", *table(["Key", "Meaning", "Symbol", "Unit"], rows))
    yield from ("### The keys of each model", "", "The keys that you give decide in which form a model is written.", "")
    header = ["Model", "Always needed", "Needed if transient", "Optional", "Fields", "Degrees, default first"]
    yield from table(header, [model_row(model, physics) for model, physics in forms])


def model_row(model, physics):
    form = (
        "with a water table" if physics.has_water_table else FORM_NAMES[physics.form] if len(MODELS[model]) > 1 else ""
    )
    keys = {"always": [], "transient": [], "optional": []}
    for key, rule in physics.materials.items():
        keys["optional" if rule.default else rule.need].append(f"{key} = {rule.default:g}" if rule.default else key)
    return [
        f"`{model}` {form}".strip(),
        *map(code, keys.values()),
        code(physics.fields),
        ", ".join(map(str, physics.degrees)),
    ]


def unit_page():
    rows = []
    for line in Path(schema.__file__).with_name("units.txt").read_text().splitlines():
        if re.match(r"\w+ =", line):
            name, value, *others = line.split(" = ")
            rows.append(
                [code([name]), "" if value.startswith("[") else code([value.replace(" ** ", "^")]), code(others)]
            )
    note = "Temperatures in `degC` and `degF`, and gauge pressures, also have their own zero."
    return [
        "# Units",
        "",
        UNITS_INTRODUCTION,
        "",
        "## All names",
        "",
        note,
        "",
        *table(["Name", "Size", "Other names"], rows),
    ]


def command_page():
    yield from ("# Commands", "", "`darcyx COMMAND --help` prints the same descriptions.")
    yield from ("[Output files](outputs.md#exit-codes) lists the exit codes.", "")
    for name, command in cli.commands.items():
        context = click.Context(command)
        usage = " ".join(["darcyx", name, *command.collect_usage_pieces(context)])
        yield from (f"## `darcyx {name}`", "", command.help, "", "```text", usage, "```", "")
        options = [option for option in command.params if isinstance(option, click.Option)]
        names = [option.get_help_record(context)[0].replace("INTEGER RANGE", "N") for option in options]
        if options:
            rows = [[code([name]), option.help] for name, option in zip(names, options, strict=True)]
            yield from table(["Option", "Meaning"], rows)


def main():
    pages = {
        "case-keys": ["# Case keys", "", KEYS_INTRODUCTION, "", *key_tables(schema.Document)],
        "units": unit_page(),
        "commands": command_page(),
    }
    wanted = {f"reference/{name}.md": "\n".join([NOTICE, "", *lines]) for name, lines in pages.items()}
    wanted["case.schema.json"] = json.dumps(schema.Document.model_json_schema(), indent=1) + "\n"
    for name, text in wanted.items():
        if "--check" not in sys.argv:
            (DOCS / name).write_text(text, encoding="utf-8")
        elif (DOCS / name).read_text(encoding="utf-8") != text:
            sys.exit(f"docs/{name} is out of date; run scripts/write_reference.py")


main()

"""The units that may leave a node, or enter a model. Any other word may be one client's own."""

from collections.abc import Mapping

from fedmix.schema.spelling import Spelling
from fedmix.schema.text import listed, quoted

OTHER_UNIT = "(other)"  # stands for any unit that is not listed; no cell can have it
_NAMES = """
    % $ € £ ¥ ₹ ₩ ₽ USD EUR GBP JPY CNY CHF CAD AUD NZD INR BRL MXN SEK NOK DKK PLN CZK kr zł Kč
    dollars euros pounds cents pence k M bn thousand million billion percent pct pp ppm ppb
    ng µg μg mcg mg g kg t oz lb lbs st grams kilos tons tonnes
    nm µm μm mm cm m km in ft yd mi inches feet yards miles meters metres
    mm² cm² m² km² ha acres sqm sqft cm³ m³ cc µL μL mL cL dL L gal liters litres gallons
    ns µs μs ms s sec secs min mins h hr hrs d wk wks mo y yr yrs
    seconds minutes hours days weeks months years
    °C °F C F K deg degrees rad m/s km/h kph mph kn knots mpg rpm bpm Hz kHz MHz GHz dB
    N kN Pa hPa kPa MPa mbar bar psi atm mmHg J kJ MJ cal kcal W kW MW hp Wh kWh MWh GWh
    mV V kV mA A mAh lx B kB MB GB TB kbps Mbps px
    mol mmol IU U g/L g/dL mg/L mg/dL µg/L μg/L ng/mL mol/L mmol/L µmol/L μmol/L U/L IU/L mEq/L
    mg/kg g/kg kg/m2 kg/m² kg/m3 kg/m³ µg/m3 µg/m³ kg/ha t/ha L/min mL/min
    pcs units items points pts steps
"""
UNITS = frozenset(
    form for name in _NAMES.split() for form in (name, name.lower(), name.upper(), name.title())
)


def is_other(unit: str) -> bool:
    return bool(unit) and unit not in UNITS


def with_listed_unit(spelling: Spelling) -> Spelling:
    return spelling.model_copy(update={"unit": OTHER_UNIT}) if is_other(spelling.unit) else spelling


def other_units(spellings: Mapping[str, Spelling]) -> list[str]:
    """A note for the table's own user, since two such units cannot be told apart later."""
    found = [f"{quoted(s.unit)} in {quoted(n)}" for n, s in spellings.items() if is_other(s.unit)]
    note = (
        f"units that fedmix does not know, and so neither keeps nor compares: {listed(found)}; "
        "use the same ones on every node and at prediction"
    )
    return [note] if found else []

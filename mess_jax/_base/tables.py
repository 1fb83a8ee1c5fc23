"""Read the numbers of a pandas object, or say which column holds something else."""

import sys
from typing import Any

import numpy as np

_CATEGORIES = (
    "For an effect of each level, use `pandas.get_dummies`. If they are quantities, "
    "convert them with `.astype(float)`."
)
_TIMES = "Subtract an origin and divide by a unit, such as one day."
# For each non-numeric kind of NumPy dtype, the words that describe it in an error
# message, and advice on converting it to numbers.
OTHER_KINDS = {
    **dict.fromkeys("OSTU", ("text, categories or other objects", _CATEGORIES)),
    **dict.fromkeys("mM", ("dates or times", _TIMES)),
}


def is_pandas(value: object) -> bool:
    return hasattr(value, "iloc") or type(value).__module__.startswith("pandas")


def unwrapped(matrix: Any) -> Any:
    """Return the table or array inside a matrix from formulaic, or else `matrix`."""
    return matrix.__wrapped__ if hasattr(type(matrix), "model_spec") else matrix


def numbers_of(table: Any, name: str) -> np.ndarray:
    """Convert a pandas object to floats, with NaN for any missing entry.

    Text and categories are refused even if they look like numbers, since a code such as
    "007" names a level and measures nothing.
    """
    frame = sys.modules["pandas"].DataFrame(table).infer_objects()
    for label, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            held, remedy = OTHER_KINDS.get(dtype.kind, (dtype, "Leave it out."))
            place = f" in its column {label!r}" if table.ndim == 2 else ""
            raise TypeError(
                f"Expected `{name}` to hold real numbers, got {held}{place}. {remedy}"
            )
    is_single = all(x.name.lower() == "float32" for x in frame.dtypes)
    values = frame.to_numpy(np.float32 if is_single else float, na_value=np.nan)
    return values.reshape(table.shape)

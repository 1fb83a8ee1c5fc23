"""What release 0.4.0 stored opens whole, and goes on sampling."""

import pickle

import pytest

from tests import harness
from tests.released.format_3_runs import require_whole
from tests.released.format_4_runs import CASES, HERE

pytestmark = harness.short


@pytest.mark.parametrize(
    ("name", "dtype"), [(k, CASES[k][0]) for k in CASES], indirect=["dtype"]
)
def test_each_new_kind_of_run_opens_and_goes_on(name, dtype, tmp_path):
    _, words, make = CASES[name]
    stored = pickle.loads((HERE / name / "objects.pickle").read_bytes())
    assert words in " ".join(str(stored["result"].plan).split())
    require_whole(HERE / name, make(), dtype, tmp_path)

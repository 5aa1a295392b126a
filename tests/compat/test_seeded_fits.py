"""A seed gives the weights that it gave in release 782f1ed, as far as the answers show them."""

import pytest
from records import TRAINED, differences, recorded
from trainer_runs import RUNS, SAVED, SEEDED, answers, blank

pytestmark = pytest.mark.filterwarnings(
    # The stored models have groups that come and go.
    "ignore:The group .* is not coupled",
    "ignore:.*(LeafSpec|many workers|across ranks|eval mode).*",
)


# U-Nets now train with Muon. Their checkpoints still resume to the release's weights.
@pytest.mark.parametrize("name", [name for name in SEEDED if not name.endswith("_images")])
def test_a_seeded_fit_gives_the_answers_that_it_gave_in_the_release(name, tmp_path):
    run = RUNS[name]
    model = blank(run, tmp_path).fit(run.data())
    assert differences(answers(model, run), recorded(SAVED, name)["fit"], TRAINED) == []

import pytest

from pipeline.config import load_settings
from pipeline.errors import InputError
from tests.pipeline.studies import save


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[auction]\nslot = 4", "unknown key 'slot'. Did you mean 'slots'"),
        ("[auctions]", "Did you mean 'auction'"),
        ("[columns]\nbids = 'x'", "Did you mean 'bid'"),
        ("[auction]\nslots = 0", "auction.slots: should be greater"),
        ("[auction]\nexponent = nan", "auction.exponent"),
        ("[[policies]]\nranker = 'anchor'", "Did you mean 'anchored'"),
        ("[[policies]]\nreserve_price = [1, -1]", r"reserve_price\[2\]"),
        ("[[policies]]\nname = 'logged'", "kept for the baseline"),
        ("[input]\ntime_zone = 'Mars'", "unknown time zone"),
        ("[auction", "not TOML"),
        (
            "[clicks]\nmodel = 'position'\n[[policies]]\nranker = 'markov'",
            "position model .* has none",
        ),
        ("[clicks]\nposition_effects = 1\n[[policies]]\nranker = 'click_efficiency'", "has none"),
        ("[[policies]]\nranker = 'markov'\npricing = 'gsp'", "no next score"),
        ("[[policies]]\nranker = 'markov'\nreserve_score = 1", "neither reserve_score"),
        ("[[policies]]\nranker = 'virtual_value'\nexponent = 0.5", "takes no exponent"),
        ("[[policies]]\nutility = 'value'", "click_efficiency"),
        ("[[policies]]\npricing = 'first_price'\nincrement = 0.01", "no increment"),
        ("[rankers]\nscore = 'a.py:b'", "built in"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_settings(save(text, tmp_path / "config.toml"))


def test_logs_are_relative_to_the_config(tmp_path):
    settings = load_settings(save("[input]\nlogs = 'a/*.csv'", tmp_path / "config.toml"))
    assert settings.input.logs == [str(tmp_path / "a/*.csv")]


def test_a_grid_too_large_to_count_is_refused_like_any_other(tmp_path):
    keys = ("exponent", "reserve_price", "reserve_score", "increment", "bonus_weight")
    grid = "".join(f"{key} = {[n / 10_000 for n in range(7000)]}\n" for key in keys)
    (path := tmp_path / "config.toml").write_text(f"[[policies]]\n{grid}")
    with pytest.raises(InputError, match="Cut them to 20,000"):
        load_settings(path)

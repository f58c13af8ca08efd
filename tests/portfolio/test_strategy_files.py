import tomllib
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from cvxmsbp import CustomValue, ExponentialValue, LinearInLogOdds, Preferences
from cvxmsbp.data import ESG, example_scores
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Constraints, Strategy, load_strategy, save_strategy, trading_strategy
from cvxmsbp.portfolio.strategy_files import strategy_text


def reloaded(strategy, tmp_path):
    return load_strategy(save_strategy(strategy, tmp_path / "s.toml"))


def loaded(text, tmp_path, **changes):
    (tmp_path / "s.toml").write_text(text, encoding="utf-8")
    return load_strategy(tmp_path / "s.toml", **changes)


def settings(strategy):
    parts = strategy, strategy.constraints
    values = {f.name: getattr(part, f.name) for part in parts for f in fields(part)}
    del values["constraints"]
    return values


@pytest.mark.parametrize(
    "strategy",
    [
        Strategy(),
        trading_strategy(),
        trading_strategy(
            tau2=1e-7,
            period=21,
            terminal=1.1,
            preferences=Preferences(ExponentialValue(8.4, 11.4), LinearInLogOdds(0.6, 0.7, 0.8), 1),
            cap={"BRK.B": 0.1, 'a "b"\n\x7f': 0.2, "日本😀": 1 / 3, "none": 0.4},
            position_floor={0: 0.01, (1, "x"): 0.02},
            max_holdings=np.int64(7),
            cost_bps=np.float64(5),
            solve_options={"solver": "OSQP", "solver_options": {"max_iter": 99}},
        ),
    ],
)
def test_every_setting_comes_back(strategy, tmp_path):
    assert settings(reloaded(strategy, tmp_path)) == settings(strategy)


def test_tables_come_back(tmp_path):
    groups = pd.DataFrame({"sector": ["none", "x"], "region": ["x", "EU"]}, ["A", "B"])
    limits = {("sector", "x"): (None, 0.5), "region": 0.9}
    esg = ESG(example_scores(), low=0, high=10, higher_is_better=False, missing="drop")
    back = reloaded(trading_strategy(groups=groups, group_limits=limits, esg=esg), tmp_path)
    pd.testing.assert_frame_equal(back.constraints.groups, groups)
    assert back.constraints.group_limits == {("sector", "x"): [None, 0.5], "region": 0.9}
    assert back.esg.scores.to_dict() == esg.scores.to_dict()
    assert (back.esg.higher_is_better, back.esg.missing) == (False, "drop")


def test_keys_left_out_are_the_presets_and_changes_override(tmp_path):
    text = "version = 1\ntau2 = 0.5\n[constraints]\ncap = 0.1\n[preferences.value]\nloss_aversion=3"
    strategy = loaded(text, tmp_path, cap=0.2)
    assert (strategy.tau2, strategy.constraints.cap, strategy.terminal) == (0.5, 0.2, None)
    assert strategy.constraints.long_only
    assert strategy.preferences.value.loss_aversion == 3
    assert loaded(text, tmp_path, constraints=Constraints()).constraints.cap is None
    assert settings(loaded('version = 1\npreset = "paper"', tmp_path)) == settings(Strategy())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tau1 = 0", "Write version = 2"),
        ("version = 3", "Upgrade"),
        pytest.param("version = 2\nviews = " + "[" * 2000 + "]" * 2000, "nested", id="lists"),
        pytest.param("version = 2\n" + "a." * 50_000 + "b = 1", "nested", id="dots"),
        pytest.param("version = 2\ntau2 = " + "9" * 400, "ordinary size", id="large"),
        pytest.param("version = 2\ntau2 = " + "9" * 5000, "not TOML", id="huge"),
        pytest.param("version = 2\n#" + "x" * 8_000_000, "limit of 8 MB", id="long"),
        ("version = 1\ntau = 0", "no key 'tau' at the top. The nearest is tau"),
        ("version = 1\ncap = 0.1", r"Move it under \[constraints\]"),
        ("version = 1\n[constraints]\ncost_bps = 1", "above the first table"),
        ("version = 1\n[constraints]\ncap = '10%'", "cap must be a number"),
        ("version = 1\nconstraints = 3", "must be a table"),
        ("version = 1\n[preferences.value]\ngain_rate = 3", "no key 'gain_rate'"),
        ("version = 1\n[preferences.weighting]\nkind = 'prelec'", "lacks gain and loss"),
        ("version = 1\n[solve_options]\nstart = 3", "no option start"),
        ("version = 1\n[esg]\nlow = 3", "lacks scores"),
        ("version = ", "not TOML"),
        ("version = 1\n[constraints]\ncap = {BRK.B = 0.1}", 'in quotes: "BRK.B"'),
        ("version = 1\n[views]\nA = 0.1\nBT.A.L = 0.1", 'in quotes: "BT.A.L"'),
        ("version = 1\n[constraints.groups]\nA = 'x'\nBRK.B = 'y'", 'in quotes: "BRK.B"'),
        ("version = 1\n[constraints.groups]\nBP.L = 'x'\nVOD.L = 'y'", 'in quotes: "BP.L"'),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=rf"s\.toml.*{message}"):
        loaded(text, tmp_path)


def test_functions_are_never_lost_silently(tmp_path):
    own = {"extra": lambda w, assets: [], "preferences": Preferences(CustomValue(np.sqrt, np.sqrt))}
    strategy = trading_strategy(**own)
    with pytest.raises(InputError, match="preferences and extra"):
        save_strategy(strategy, tmp_path / "s.toml")
    assert not list(tmp_path.iterdir())
    text, _ = strategy_text(strategy)
    assert tomllib.loads(text)["unwritten"] == ["preferences", "extra"]
    with pytest.raises(InputError, match="pass extra= to load_strategy"):
        loaded(text, tmp_path, preferences=Preferences())
    assert settings(loaded(text, tmp_path, **own)) == settings(strategy)

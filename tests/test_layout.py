"""Rules of the design that import-linter cannot see."""

import ast
from pathlib import Path

import estimators
import experiments
import jaxmse
import mse
import operating_models
from estimators.models import MODELS

ROOT = Path(__file__).parents[1]


def test_jaxmse_offers_every_public_name_once():
    assert len(set(jaxmse.__all__)) == len(jaxmse.__all__)
    for package in (operating_models, estimators, mse, experiments):
        assert all(getattr(jaxmse, name) is getattr(package, name) for name in package.__all__)


def test_nothing_outside_estimators_asks_which_one_it_has():
    def family(kind):
        return {kind.__name__}.union(*map(family, kind.__subclasses__()))

    kinds = family(jaxmse.Estimator) | family(jaxmse.Fit) | {"PerfectInformation", "Shortcut"}
    names, found = set(MODELS) - {"conventional", "density-dependent"}, []
    for path in [*ROOT.glob("mse/**/*.py"), *ROOT.glob("experiments/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            called = getattr(getattr(node, "func", None), "id", None)
            if called in ("isinstance", "issubclass") or isinstance(
                node, ast.Compare | ast.MatchClass
            ):
                words = {
                    getattr(part, key, None)
                    for part in ast.walk(node)
                    for key in ("id", "attr", "value")
                }
                found += [f"{path.name}:{node.lineno}"] * bool(words & (kinds | names))
    assert not found

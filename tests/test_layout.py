"""Rules of the design that import-linter cannot see."""

import ast
from pathlib import Path

import estimators
import experiments
import jaxmse
import mse
import operating_models
from estimators import features
from estimators.models import MODELS, settings_class

ROOT = Path(__file__).parents[1]


def test_jaxmse_offers_every_public_name_once():
    assert len(set(jaxmse.__all__)) == len(jaxmse.__all__)
    for package in (operating_models, estimators, mse, experiments):
        assert all(getattr(jaxmse, name) is getattr(package, name) for name in package.__all__)


def test_nothing_outside_a_model_or_an_estimator_asks_which_one_it_has():
    """A paper's own analyses may, since they redo that paper's model."""

    def descendants(kind):
        return set().union(*({each.__name__} | descendants(each) for each in kind.__subclasses__()))

    assert all(settings_class(model).estimator for model in MODELS)  # which imports them all
    kinds = {"PerfectInformation", "Shortcut"}.union(
        *map(descendants, (jaxmse.Estimator, jaxmse.Fit, jaxmse.OperatingModel))
    )
    kinds -= set(vars(features))  # what it can do may be asked
    names, found = set(MODELS) - {"conventional", "density-dependent"} | {"laplace"}, []
    for path in {*ROOT.glob("mse/**/*.py"), *ROOT.glob("experiments/**/*.py")}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            called = getattr(getattr(node, "func", None), "id", None)
            is_question = called in ("isinstance", "issubclass")
            if is_question or isinstance(node, ast.Compare | ast.MatchClass):
                words = {
                    getattr(part, key, None)
                    for part in ast.walk(node)
                    for key in ("id", "attr", "value")
                }
                if words & (kinds | names) and "papers" not in path.parts:
                    found.append(f"{path.name}:{node.lineno}")
    assert not found

"""Resuming a folder with its own settings, where a default has changed since it was begun.

A layer is a part of a study file that gives settings: the shared tables, one scenario, or one level
of a factor. It is named by the first parts of its keys.
"""

import itertools
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.running.jobs import Study
from experiments.running.manifest import describe, earlier_manifests
from experiments.running.settings_changes import Change, Key, changes_between, layers_of
from operating_models import InputError
from operating_models.checks import listing

_MOST_NAMED = 8


def with_saved_settings(study: Study, folder: Path) -> Study:
    """Return the study with the folder's value of each default that has since changed.

    The study is returned as it is if the user has changed anything, or if the old values cannot all
    be restored. The folder then refuses it.
    """
    earlier = earlier_manifests(folder)
    if not earlier or study.reloaded is None:
        return study
    left = _changes(earlier[0], study)
    if not left or any(change.cause == "user" for change in left):
        return study
    search = _SavedSettingsSearch(earlier[0], study, study.reloaded, left)
    # A value is shared where it can be, so that a scenario added later has it too. Those that were
    # not set at all come last, since they often follow from the others.
    layers = {name: layers_of(study.about, name) for name in study.scenarios}
    for layer in dict.fromkeys(itertools.chain(*layers.values())):
        for is_unset in (False, True):
            reached = [change for change in search.left if layer in layers[change.scenario]]
            search.keep(_agreed_values(reached, layer, is_unset), layer)
    if search.left:
        return study
    resumed, kept = search.study, search.kept
    named = [f"{'.'.join(key)} = {json.dumps(value)}" for key, value in kept.items()]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = [f"{len(named) - _MOST_NAMED} more"]
    text = (
        f"This run keeps the settings that its folder was begun with, in place of today's "
        f"defaults: {listing(named).replace('= null', 'unset')}. For those defaults, choose "
        "another folder."
    )
    warnings.warn(text, stacklevel=2)
    resumed.cautions = [*resumed.cautions, text]
    return resumed


@dataclass
class _SavedSettingsSearch:
    """A search for the values to add to a study so that it has the settings of an earlier run.

    Attributes:
        earlier: That run's manifest.
        study: The study with the values that have been kept so far.
        reloaded: Makes the study again, with other values for some keys.
        left: The settings in which `study` still differs from the earlier run.
        kept: The values that have been added, by their keys in the study file.
    """

    earlier: dict[str, Any]
    study: Study
    reloaded: Callable[[dict[Key, Any]], Study]
    left: list[Change]
    kept: dict[Key, Any] = field(default_factory=dict)

    def keep(self, values: dict[Key, Any], layer: Key) -> None:
        """Add the `values` to a layer, if that removes some differences and makes no new one.

        If some of them make a new difference, the rest are tried without those.
        """
        if not values:
            return
        try:
            trial = self.reloaded(self.kept | values)
        except InputError:
            return
        after, known = _changes(self.earlier, trial), {change[:2] for change in self.left}
        upset = {(*layer, *change.key) for change in after if change[:2] not in known}
        if not upset and len(after) < len(self.left):
            self.study, self.kept, self.left = trial, self.kept | values, after
        elif upset & values.keys():
            self.keep({key: value for key, value in values.items() if key not in upset}, layer)


def _changes(earlier: dict[str, Any], study: Study) -> list[Change]:
    """Return how a study's settings differ from an `earlier` manifest's, other than new keys."""
    now = json.loads(json.dumps(describe(study, "cpu")))
    return [change for change in changes_between(earlier, now) if change.cause != "new key"]


def _agreed_values(changes: list[Change], layer: Key, is_unset: bool) -> dict[Key, Any]:
    """Return the saved values on which all the scenarios of a layer agree, by key.

    With `is_unset` these are the settings that had no value, and otherwise those that had one.
    """
    saved: dict[Key, list[Any]] = {}
    for change in changes:
        if (change.old is None) == is_unset:
            saved.setdefault((*layer, *map(str, change.key)), []).append(change.old)
    return {
        key: values[0] for key, values in saved.items() if values.count(values[0]) == len(values)
    }

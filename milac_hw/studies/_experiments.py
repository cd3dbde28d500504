"""What a study runs at one point: a setup, or a design with its channel. Either can be sent to another process."""

import abc
import contextlib
import copy
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw._functions import Named, UserFunction, carried, named, named_object
from milac_hw._parts import Part, argument, check_arguments, kind_of
from milac_hw._words import ARGUMENTS, argument_for
from milac_hw.control._adapters import Recipe, check_given, recipe_of
from milac_hw.control._design import Design, waveform_of
from milac_hw.devices._bench import Bench
from milac_hw.radio._channel import Channel
from milac_hw.radio._models import ChannelModel
from milac_hw.radio._recordings import as_model
from milac_hw.radio._statistics import Statistics
from milac_hw.records._station import BaseStation, is_told
from milac_hw.setup._benches import open_bench
from milac_hw.setup._channels import channel_of
from milac_hw.setup._loading import as_kept, load_setup, named_files, to_tables, with_functions
from milac_hw.setup._loop_sections import CHANNELS
from milac_hw.setup._schema import Setup
from milac_hw.setup._twin import as_calibrated
from milac_hw.simulator._options import ErrorSizes, HiddenErrors
from milac_hw.simulator._twin import Twin
from milac_hw.tuning._direct_tuner import DirectTuner


class Experiment(abc.ABC):
    """`code` is a digest of the users' own code, so that a result of an older version is never resumed."""

    code = ""
    is_told_the_truth = True

    @abc.abstractmethod
    def kept(self, key: str, value: Any) -> Any:
        """A value as this key would keep it."""

    @abc.abstractmethod
    def changed(self, values: Mapping[str, Any]) -> "Experiment": ...

    @abc.abstractmethod
    def ready(self) -> "Experiment":
        """As it is run, and with its `code`."""

    @abc.abstractmethod
    def recipe(self, seed: int) -> Recipe:
        """The design for one drop of the users."""

    @abc.abstractmethod
    def channel(self, seed: int) -> ChannelModel: ...

    @abc.abstractmethod
    def bench(self, recipe: Recipe, seed: int) -> contextlib.AbstractContextManager[Bench]: ...

    @abc.abstractmethod
    def described(self) -> Any:
        """Plain data that tells it from any other."""

    @property
    @abc.abstractmethod
    def errors(self) -> ErrorSizes | None:
        """The twin's, or None on instruments."""

    def files(self) -> list[str]:
        """Those that it reads."""
        return []

    @contextlib.contextmanager
    def station(
        self,
        seed: int,
        change: Callable[[Design], Design] = lambda own: own,
        *,
        forecasts: bool = False,
        tuner: DirectTuner | None = None,
    ) -> Iterator[BaseStation]:
        """Users' objects that may keep state start afresh, wherever it runs."""
        recipe = self.recipe(seed)
        with self.bench(recipe, seed) as bench:
            recipe = recipe._replace(design=change(_afresh(recipe.design)), tuner=tuner)
            yield BaseStation(cast(Design, recipe), bench, forecasts=forecasts and "range")


def users_functions(design: Design) -> dict[str, UserFunction]:
    found = {
        name: getattr(own := getattr(design, name), "function", own)
        for name in ("estimator", "precoder", "tuner", "frames", "user_selection")
    }
    return {name: own for name, own in found.items() if isinstance(own, UserFunction)}


def _afresh(design: Design) -> Design:
    copies: dict[str, Any] = {}
    for name, own in users_functions(design).items():
        if own.remembers and name != "frames":
            with contextlib.suppress(Exception):  # what cannot be copied is shared
                fresh = UserFunction(own.plugin, Named(own.name, copy.deepcopy(own.function)))
                copies[name] = attrs.evolve(getattr(design, name), function=fresh)
    return design.replace(**copies) if copies else design


@attrs.frozen
class FromSetup(Experiment):
    setup: Setup
    code: str = ""

    def kept(self, key: str, value: Any) -> Any:
        return named(plain_value(as_kept(key, value)))

    def changed(self, values: Mapping[str, Any]) -> Experiment:
        return FromSetup(load_setup(self.setup, values))

    def ready(self) -> Experiment:
        return FromSetup(*with_functions(as_calibrated(self.setup)))

    def recipe(self, seed: int) -> Recipe:
        return recipe_of(self.setup, seed, "sweep")

    def channel(self, seed: int) -> ChannelModel:
        return channel_of(self.setup, seed)

    def bench(self, recipe: Recipe, seed: int) -> Bench:
        return open_bench(self.setup, seed)

    def described(self) -> Any:
        return to_tables(self.setup, defaults=False)

    @property
    def errors(self) -> ErrorSizes | None:
        return self.setup.twin if self.setup.backend == "twin" else None

    def files(self) -> list[str]:
        return named_files(self.setup)


def plain_value(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def describe(value: Any, users_objects: list[Any]) -> Any:
    """Any of our objects as plain data, with digests for arrays and for `users_objects`, which are collected."""
    if isinstance(value, Named):
        value = value.load()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic | complex):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()[:16]
    if isinstance(value, Mapping):
        return {str(name): describe(own, users_objects) for name, own in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(own, users_objects) for own in value] if not isinstance(value, range) else str(value)
    if not type(value).__module__.startswith("milac_hw."):
        users_objects.append(value)
        return carried(CHANNELS, named_object(value))[1]
    names = [own.name for own in attrs.fields(type(value)) if own.init] if attrs.has(type(value)) else vars(value)
    return [
        type(value).__name__,
        *(describe(getattr(value, own), users_objects) for own in names if own[0] != "_" and own != "plugin"),
    ]


@attrs.frozen(eq=False, repr=False)
class _Objects(Part):
    design: Design = argument(attrs.NOTHING, "What runs.")
    channel: Channel | None = argument(None, "The twin's channel.")
    errors: HiddenErrors = argument(HiddenErrors(), "The twin's errors.")
    users_objects: list[Any] = attrs.field(factory=list, init=False)


def _replaced(part: Any, changes: Mapping[tuple[str, ...], Any]) -> Any:
    """With the value at each path of arguments changed. A number in a path is a place in a list, from 0."""
    if () in changes:
        part = changes[()]
    heads = dict.fromkeys(path[0] for path in changes if path)
    below = {head: {path[1:]: own for path, own in changes.items() if path[:1] == (head,)} for head in heads}
    if not below:
        return part
    if isinstance(part, tuple) and all(head.isdigit() and int(head) < len(part) for head in heads):
        return [_replaced(own, below.get(str(place), {})) for place, own in enumerate(part)]
    if not isinstance(part, Part):
        raise InputError(f"{kind_of(part)} has no argument {next(iter(heads))} to vary; vary it as a whole")
    check_arguments(part, heads)
    return part.replace(**{head: _replaced(getattr(part, head), own) for head, own in below.items()})


def _path(key: str) -> tuple[str, ...]:
    """Of an argument of the design, the channel or the errors. A setup's key stands for its argument."""
    head, _, rest = key.partition(".")
    if key in ("channel.drop", "channel.snapshot_period_s"):
        return ("channel", argument_for(key))
    if key in ARGUMENTS or head in ("system", "precoding", "timing"):
        return ("design", *argument_for(key).split("."))
    if head in ("channel", "errors", "twin"):
        return ("channel" if head == "channel" else "errors", *filter(None, rest.split(".")))
    return ("design", *key.split("."))


def _is_told_of(design: Design, channel: Channel | None) -> bool:
    """Whether its statistics are the ones that this channel gives."""
    if channel is None or not is_told(design):
        return False
    own = cast(Statistics, design.statistics)
    told = channel.statistics if isinstance(channel, ChannelModel) else vars(channel).get("statistics")
    return own is told or (isinstance(told, Statistics) and describe(own.groups, []) == describe(told.groups, []))


class FromObjects(Experiment):
    """Statistics that are the channel's own follow it, through every change and every drop."""

    def __init__(
        self, design: Design, channel: Channel | None, errors: HiddenErrors | None, bench: Bench | None = None
    ) -> None:
        if (channel is None) == (bench is None):
            raise InputError("a design runs on the twin of a channel, or on a bench; pass either channel= or bench=")
        self._named = Named("the design", objects := _Objects(design, channel, errors or HiddenErrors()))
        self._bench, self.is_told_the_truth = bench, _is_told_of(design, channel)
        self._described = hashlib.sha256(json.dumps(describe(objects, objects.users_objects)).encode()).hexdigest()

    @property
    def _objects(self) -> _Objects:
        return cast(_Objects, self._named.load())

    def kept(self, key: str, value: Any) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    def changed(self, values: Mapping[str, Any]) -> Experiment:
        changes, old = {_path(key): value for key, value in values.items()}, self._objects
        if ("channel", "seed") in changes:
            raise InputError("each drop gives the channel a seed of its own; choose those with seed= and drops=")
        if old.design.calibration is not None and any({"cell", "layout"} & set(path[2:]) for path in changes):
            raise InputError("the calibration takes the place of the designed cells and layout; vary those without it")
        changes |= {("errors",): HiddenErrors()} if changes.get(("errors",), 0) is None else {}
        new = _replaced(old, {path: own for path, own in changes.items() if path[0] != "design"})
        if self.is_told_the_truth and new.channel is not old.channel:
            changes = {("design", "statistics"): new.channel.statistics} | changes
        design = _replaced(old.design, {path[1:]: own for path, own in changes.items() if path[0] == "design"})
        if self._bench is not None and new is not old:
            raise InputError("a bench has its own channel and errors, so they cannot be varied")
        return FromObjects(design, new.channel, new.errors, self._bench)

    def ready(self) -> Experiment:
        self.code = self._described
        return self

    def _dropped(self, seed: int) -> Channel:
        return cast(Channel, self._objects.channel).drop(seed)

    def recipe(self, seed: int) -> Recipe:
        design = self._objects.design
        if self._bench is not None:
            return Recipe(design, self._bench.scene)
        if (channel := self._dropped(seed)) is not self._objects.channel and self.is_told_the_truth:
            design = design.replace(statistics=channel.statistics)
        return Recipe(design, as_model(channel).scene(waveform_of(design))._replace(simulated=True))

    def channel(self, seed: int) -> ChannelModel:
        return as_model(self._dropped(seed))

    def bench(self, recipe: Recipe, seed: int) -> contextlib.AbstractContextManager[Bench]:
        if self._bench is not None:
            return contextlib.nullcontext(self._bench)
        return Twin(recipe.design, self._dropped(seed), seed, errors=self._objects.errors)

    def described(self) -> Any:
        return self._described

    @property
    def errors(self) -> ErrorSizes | None:
        return self._objects.errors if self._bench is None else None


def experiment_of(
    given: Setup | Design,
    function: str,
    channel: Channel | None,
    errors: HiddenErrors | None,
    bench: Bench | None = None,
) -> Experiment:
    check_given(given, function)
    if isinstance(given, Design):
        return FromObjects(given, channel, errors, bench)
    if (channel, errors, bench) != (None, None, None):
        raise InputError("a setup has its channel, errors and bench in its keys; pass them only with a Design")
    return FromSetup(given)

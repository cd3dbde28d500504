"""Learning on the bench: sweeps of a whole basis, which may be saved as they come."""

import contextlib
import json
import logging
import math
import sqlite3
from pathlib import Path

import numpy as np

from milac_hw._arrays import Array, energy, transpose
from milac_hw._errors import CheckError, InputError
from milac_hw._progress import working_on
from milac_hw._remarks import announce
from milac_hw.control._fitness import board_identity
from milac_hw.control._plan import Plan
from milac_hw.control._uplink import UplinkPath, every_frame, ties_of
from milac_hw.devices._bench import Bench
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.files._database import Format, from_blob, to_blob, transaction
from milac_hw.files._disk import PathLike
from milac_hw.files._output import take_back
from milac_hw.files._reading import reading
from milac_hw.radio._combs import Combs
from milac_hw.radio._covariances import whitener
from milac_hw.radio._estimation import Observation
from milac_hw.radio._learning import BasisSweeps

LEARNING_FORMAT = Format(
    "learning",
    0x4D494C4C,
    1,
    """
    CREATE TABLE header (json TEXT NOT NULL, combiner BLOB NOT NULL, ranged BLOB NOT NULL);
    CREATE TABLE blocks (position INTEGER PRIMARY KEY, observed BLOB NOT NULL, variances BLOB NOT NULL);
    """,
)
# Ranging is this much stronger than the pilots, so that even a few antennas show a user's level.
_RANGING_GAIN = 10.0
_RANGING_STEP, _RANGING_SWEEPS = 30.0, 8
_log = logging.getLogger("milac_hw.control")


class _Progress:
    """What has been measured so far. `ranged` holds the path gains that ranging found."""

    def __init__(self) -> None:
        self.ranged: Array | None = None
        self.observed: list[Array] = []
        self.variances: list[Array] = []

    def begin(self, ranged: Array) -> None:
        self.ranged = ranged

    def add(self, observed: Array, variances: Array) -> None:
        self.observed.append(observed)
        self.variances.append(variances)

    def sweeps(self, seen: Observation, blocks: int) -> BasisSweeps:
        observed, variances = np.array(self.observed[:blocks]), np.array(self.variances[:blocks])
        return BasisSweeps(seen.combiner, seen.noise, observed, variances)

    def close(self) -> None:
        pass


class _SavedProgress(_Progress):
    """It is in a file too, and begins with what that holds."""

    def __init__(self, path: Path, plan: Plan, bench: Bench, combiner: Array) -> None:
        super().__init__()
        design, self._path, self._combiner = plan.design, path, combiner
        self._definition = {name: getattr(design, name) for name in ("users", "frequency_hz", "noise_dbm")}
        self._definition |= {
            "seed": plan.seed,
            "boards": [board_identity(design, bench, name) for name in plan.models if name in bench.boards],
        }
        if plan.band.shape:
            self._definition["band"] = [plan.band.width_hz, plan.band.subcarriers, plan.band.count]
        self._database: sqlite3.Connection | None = None
        if path.exists():
            self._resume(plan.design.learning_blocks)

    def _resume(self, blocks: int) -> None:
        with contextlib.closing(LEARNING_FORMAT.open(self._path)) as database, reading(self._path, "learning"):
            text, *blobs = database.execute("SELECT json, combiner, ranged FROM header").fetchone()
            definition, (combiner, self.ranged) = json.loads(text), map(from_blob, blobs)
            for observed, variances in database.execute("SELECT observed, variances FROM blocks ORDER BY position"):
                super().add(from_blob(observed), from_blob(variances))
        same_frames = combiner.shape == self._combiner.shape and np.allclose(combiner, self._combiner)
        if definition != self._definition or not same_frames:
            other = "calibration, board design or training.snr_db"
            if definition != self._definition:
                other = "board, seed or system"
            raise InputError(
                f"{self._path} holds unfinished learning with another {other}; "
                "run with the earlier settings to resume it, or delete the file"
            )
        if len(self.observed) > blocks:
            raise InputError(
                f"{self._path} already holds {len(self.observed)} blocks of learning, and training.learning_blocks is "
                f"only {blocks}; set that to {len(self.observed)} or more, or delete the file"
            )
        take_back(self._path)
        self._database = LEARNING_FORMAT.open(self._path)
        announce(
            _log,
            "resumed-learning",
            f"learning resumes after the {len(self.observed)} blocks in {self._path}; if the users have moved since, "
            "delete it and start again",
        )

    def begin(self, ranged: Array) -> None:
        super().begin(ranged)
        header = json.dumps(self._definition), to_blob(self._combiner), to_blob(ranged)

        def fill(database: sqlite3.Connection) -> None:
            database.execute("INSERT INTO header VALUES (?, ?, ?)", header)

        self._database = LEARNING_FORMAT.create(self._path, fill)

    def add(self, observed: Array, variances: Array) -> None:
        assert self._database is not None
        with transaction(self._database, self._path):
            row = len(self.observed), to_blob(observed), to_blob(variances)
            self._database.execute("INSERT INTO blocks VALUES (?, ?, ?)", row)
        super().add(observed, variances)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()


def sweep_whole_basis(plan: Plan, bench: Bench, uplink: UplinkPath, journal: PathLike | None) -> BasisSweeps:
    """The users start at the powers that the plan guesses. Ranging sweeps, which are not kept, correct those."""
    combiner, blocks = TrainingCombiner(plan, bench.boards), plan.design.learning_blocks
    combiner.prepare()
    band, users, seen = plan.band, plan.subspace.users, combiner.seen()
    # Every user sends on every subcarrier, since a comb would confuse delays that are far apart.
    uplink.combs, equalisers = Combs(band, users, plan.combs.period), None
    if combiner.observation is not None and combiner.observation.combiner.ndim == 3:
        equalisers = seen.combiner @ np.linalg.pinv(band.in_use(combiner.observation.combiner), rcond=1e-4)

    # Pilots are sent at 0 dB at least, and make up for frames and receivers that cost more than 10 dB.
    passed = energy(whitener(seen.noise) @ seen.combiner) / plan.subspace.antennas
    least_boost = 1 / min(plan.snr * (passed if passed < 0.1 else 1), 1)

    ties = ties_of(plan, combiner)

    def sweep(path_gains: Array, boost: float = 1.0) -> tuple[Array, Array]:
        pilots, despreader = uplink.combs.pilots(boost * plan.snr, plan.noise_w, path_gains)
        captures = uplink.capture(every_frame(combiner), pilots, boost)
        frames = combiner.combine(captures if ties is None else ties(captures, pilots, despreader))
        heard = band.in_use(frames[..., : len(seen.combiner), :] @ transpose(despreader))
        return heard if equalisers is None else equalisers @ heard, path_gains / (boost * plan.snr)

    def range_users() -> Array:
        gains = plan.path_gains
        uplink.present(0)
        for _ in range(_RANGING_SWEEPS):
            heard, variance = sweep(gains, _RANGING_GAIN * least_boost)
            found = BasisSweeps(seen.combiner, seen.noise, heard[None], variance[None]).path_gains()
            unheard = found < variance * (1 + 4 / math.sqrt(heard.shape[-2]))
            settled = not unheard.any() and (found < 4 * gains).all()
            gains = np.where(found < variance / 2, np.minimum(found, gains / _RANGING_STEP), found)
            if settled:
                break
        if unheard.any():
            raise CheckError(
                f"user {unheard.argmax() + 1} is not heard at any pilot power; check its source and system.noise_dbm"
            )
        return gains

    progress = _Progress() if journal is None else _SavedProgress(Path(journal), plan, bench, seen.combiner)
    with contextlib.closing(progress):
        if (ranged := progress.ranged) is None:
            progress.begin(ranged := range_users())
        gains = ranged
        for block in range(blocks):
            if block == len(progress.observed):
                working_on(f"learning, block {block + 1}")
                uplink.present(block)
                # Below 0 dB, a gain that is estimated too high would weaken its pilots, and so rise without end.
                progress.add(*sweep(gains, least_boost))
            # The ranging counts as one block, so that a deep fade in the next sends no power wild.
            if block & (block + 1) == 0:
                gains = (ranged + (block + 1) * progress.sweeps(seen, block + 1).path_gains()) / (block + 2)
    return progress.sweeps(seen, blocks)

"""A closed form for a fully connected lumped board. docs/tuning.md derives it."""

import functools
from typing import NamedTuple, cast

import numpy as np

from milac_hw._arrays import Array, energy, lapack
from milac_hw._progress import working_on
from milac_hw.circuits._network import Y0, Load
from milac_hw.circuits._nodal import NodalCircuit
from milac_hw.radio._draws import Draws
from milac_hw.tuning._aims import Price, Rate
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._one_pass import Method, Parameters, Setter, Setting

# On a smaller board too many cells clip, and a learned map trains in seconds.
_FEWEST_PORTS = 11
_EVALUATIONS = 80
# The fit takes about this many cells' worth of draws, since a large board's many cells average by themselves.
_CELLS_TO_FIT_ON, _FEWEST_DRAWS, _MOST_DRAWS = 20_000, 2, 48
_RIDGE = 1e-9


class _Constants(NamedTuple):
    """The defaults are where the fit starts."""

    mean_removed: float = 0.6  # the board passes equal phases badly, because its shunt cells are small
    forward: float = 1.8
    evening: float = 1.0  # raises the modes whose real part is weak
    turning: float = 1.4
    clipping_made_up: float = 0.6


class ClosedForm(Method):
    """All susceptances here are over Y0. `links` hold the cells between two ports, as a matrix."""

    name = "closed form"

    @classmethod
    def serves(cls, board: Cells) -> bool:
        suits = board.topology.kind == "full" and board.topology.ports >= _FEWEST_PORTS
        return suits and isinstance(board.circuit(Load(), rough=True), NodalCircuit)

    def __init__(self, board: Cells, load: Load) -> None:
        super().__init__(board, load)
        topology, curves = board.topology, board.curves
        self._circuit = cast(NodalCircuit, board.circuit(load, rough=True))
        self._inputs, self._ports, (first, second) = topology.inputs, topology.ports, topology.pairs.T
        self._flat, self._shunts = first * topology.ports + second, np.flatnonzero(first == second)
        start, end = (curves.at_codes(np.full(len(first), code)).imag / Y0 for code in (0, curves.max_code))
        self._middle = (start + end) / 2
        self._gain = np.divide(2, end - start, out=np.zeros(len(start)), where=curves.responsive & (end != start))
        self._low, self._high = np.zeros((2, topology.ports, topology.ports))
        for limits, values in ((self._low, np.minimum(start, end)), (self._high, np.maximum(start, end))):
            limits[first, second] = limits[second, first] = values
        self._shunt_limits = self._low.diagonal().copy(), self._high.diagonal().copy()
        np.fill_diagonal(self._low, 0)
        np.fill_diagonal(self._high, 0)
        self._fixed = self._circuit.fixed.imag.astype(float)
        outputs = slice(topology.inputs, None)
        shaping = np.linalg.solve(self._circuit.fixed.real[outputs, outputs], self._circuit.readout[:, outputs].T)
        plain = load.reflection is None and load.through is None and not np.triu(shaping, 1).any()
        self._shaping = (shaping.diagonal()[:, None] if plain else shaping).astype(complex)

    def _modes(self, channel: Array, mean_removed: float) -> tuple[Array, Array, Array]:
        """Orthonormal output voltages x + jy that span the beams, where all columns of x and y are orthogonal too.

        That is the Takagi form. It comes with each column's share ‖x‖², which is at least one half.
        """
        users, plain = channel.shape[1], self._shaping.shape[1] == 1
        wanted = (self._shaping * channel if plain else self._shaping.dot(channel)).conj()
        wanted -= mean_removed / len(wanted) * np.add.reduce(wanted)
        parts = np.ascontiguousarray(wanted).view(float)
        turned = np.ascontiguousarray(-1j * wanted).view(float)
        real_gram = parts.T.dot(parts)
        gram = real_gram + turned.T.dot(turned)
        gram.ravel()[:: 2 * users + 1] += _RIDGE * energy(wanted) + 1e-300
        shares, vectors, _ = lapack().dsygv(real_gram, gram)
        return parts.dot(vectors[:, users:]), turned.dot(vectors[:, users:]), np.maximum(shares[users:], 0.5)

    def _codes(self, channel: Array, constants: _Constants, spread: Array | None) -> Array:
        inputs, ports, low, high = self._inputs, self._ports, self._low, self._high
        real, imaginary, shares = self._modes(channel, constants.mean_removed)
        real *= constants.forward * shares**-constants.evening
        if spread is not None:
            real, imaginary = real.dot(spread), imaginary.dot(spread)
        # The forward cells send the real parts. The cells among the outputs turn what those really send into x + jy.
        fixed = self._fixed[inputs:, :inputs]
        forward = np.minimum(np.maximum(fixed - real, low[inputs:, :inputs]), high[inputs:, :inputs])
        sent = fixed - forward
        half = np.zeros((ports, ports))
        half[inputs:, :inputs] = real
        half[inputs:, inputs:] = imaginary.dot(
            (constants.clipping_made_up * real - (constants.turning + constants.clipping_made_up) * sent).T
        )
        links = self._fixed - half
        links -= half.T
        diagonal = -links.diagonal()
        np.minimum(np.maximum(links, low, out=links), high, out=links)
        # A port's shunt must cancel the sum of its links. What it cannot is spread over them.
        shunts = diagonal - np.add.reduce(links)
        lacking = shunts - np.minimum(np.maximum(shunts, self._shunt_limits[0]), self._shunt_limits[1])
        lacking = (lacking - float(np.add.reduce(lacking)) / (2 * ports - 2)) / (ports - 2)
        links += lacking
        links += lacking[:, None]
        np.minimum(np.maximum(links, low, out=links), high, out=links)
        values = links.take(self._flat)
        values[self._shunts] = diagonal - np.add.reduce(links)
        return self._board.curves.sampled_codes((values - self._middle) * self._gain)

    def _operations(self, users: int) -> int:
        outputs, inputs, cells = self._ports - self._inputs, self._inputs, len(self._flat)
        shaping = 8 * self._shaping.size * users + 6 * outputs * users
        modes = 24 * outputs * users**2 + 15 * (2 * users) ** 3
        links = (4 * users + 8 + 2 * outputs) * outputs * inputs + 10 * self._ports**2
        return (
            shaping
            + modes
            + links
            + (5 + self._board.curves.admittance_operations) * cells
            + self._circuit.transmission_operations
        )

    def setter(self, parameters: Parameters) -> Setter:
        constants, inputs = _Constants(*parameters["constants"].tolist()), self._inputs
        # Spare chains share the load of the forward cells, so that fewer are clipped.
        mixer = np.linalg.qr(np.random.default_rng(0).standard_normal((inputs, inputs)))[0]

        operations = functools.cache(self._operations)

        def setting(channel: Array) -> Setting:
            users = channel.shape[1]
            codes = self._codes(channel, constants, mixer[:users] if users < inputs else None)
            transfer = self._circuit.transmission(self._board.cell_admittances(codes))
            return Setting(codes, transfer, 0.0, operations(users))

        return setting

    def fit(self, draws: Draws, price: Price, rng: np.random.Generator, count: int | None) -> Parameters:
        from scipy.optimize import minimize

        working_on("fitting the one-pass tuner")
        count = count or min(max(_CELLS_TO_FIT_ON // len(self._flat), _FEWEST_DRAWS), _MOST_DRAWS)
        estimates = draws(rng, count)[1]
        aims = [Rate(estimate, price) for estimate in estimates]

        def cost(constants: Array) -> float:
            setting = self.setter({"constants": constants})
            return sum(aim(setting(estimate).transfer)[0] for aim, estimate in zip(aims, estimates, strict=True))

        start = np.array(_Constants())
        options = {"maxfev": _EVALUATIONS, "initial_simplex": np.vstack([start, start + 0.35 * np.eye(len(start))])}
        bounds = [(0, 1)] + [(None, None)] * (len(start) - 1)
        return {"constants": minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x}

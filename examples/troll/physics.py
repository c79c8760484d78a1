"""The nonlinear models: a gas-coning well, a three-phase pipeline and a production choke."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from examples.troll.field import Floats, Fluid
from pyomo_dw.errors import InputError

_PASCAL = 1e5  # per bar
_DAY = 86400.0
_GRAVITY = 9.80665
_SOLUTION_GOR = 60.0  # Sm3 of gas per Sm3 of oil, before gas cones in
_CRITICAL_DROP = 0.6  # share of the inlet pressure beyond which a choke passes no more
_STEP = 1000.0  # metres of flowline per evaluation of the correlation


@dataclass(frozen=True)
class ConingWell:
    """Oil follows a Vogel-shaped curve. Above a critical rate, the gas cap cones into the well.

    Once the cone has fully formed, the gas-oil ratio rises no further. More oil then costs less
    gas than just before, so oil is not concave in gas.
    """

    open_flow: float  # oil rate at zero wellhead pressure
    shut_in_pressure: float
    critical_share: float  # of the open flow
    open_flow_gor: float  # Sm3/Sm3
    water_cut: float  # at zero rate; it rises with the rate
    full_cone_share: float = 1.0  # of the open flow

    def rates(self, pressure: float) -> Floats:
        ratio = min(pressure / self.shut_in_pressure, 1.0)
        share = 1.0 - 0.2 * ratio - 0.8 * ratio**2
        coning = (share - self.critical_share) / (self.full_cone_share - self.critical_share)
        coning = min(max(coning, 0.0), 1.0)
        gor = _SOLUTION_GOR + (self.open_flow_gor - _SOLUTION_GOR) * coning**1.3
        cut = self.water_cut * (1.0 + 0.15 * share)
        return self.open_flow * share * np.array([gor / 1000.0, 1.0, cut / (1.0 - cut)])


@dataclass(frozen=True)
class Pipeline:
    """A level flowline and then a vertical riser, in metres, by Beggs and Brill's correlation."""

    length: float
    riser: float
    diameter: float
    outlet_pressure: float  # fixed, so that the drop depends on the rates alone: equation (6)
    fluid: Fluid = Fluid()

    def drop(self, rates: Floats) -> float:
        """Inlet minus outlet pressure, integrated upstream from the outlet by the midpoint rule."""
        if not rates.any():
            return 0.0
        steps = math.ceil(self.length / _STEP)
        sections = [(self.riser, 90.0)] * (self.riser > 0) + [(self.length / steps, 0.0)] * steps
        stream = _Stream.of(rates, self.fluid)
        pressure = self.outlet_pressure
        for length, angle in sections:
            middle = pressure + self._gradient(stream, pressure, angle) * length / 2
            pressure += self._gradient(stream, middle, angle) * length
        return pressure - self.outlet_pressure

    def _gradient(self, stream: _Stream, pressure: float, angle: float) -> float:
        """In bar per metre."""
        level = self._beggs_brill(stream, pressure, 0.0)
        if not angle:
            return level
        # At a trickle, the correlation holds up more liquid than a riser has room for.
        full = level + stream.liquid_density * _GRAVITY / _PASCAL
        return min(self._beggs_brill(stream, pressure, angle), full)

    def _beggs_brill(self, stream: _Stream, pressure: float, angle: float) -> float:
        try:
            from fluids.two_phase import Beggs_Brill  # late: planning from tables does without it
        except ImportError:
            raise InputError("The pipeline model needs fluids: pip install fluids") from None

        pascal_per_metre = Beggs_Brill(
            m=stream.mass,
            x=stream.gas_share,
            rhol=stream.liquid_density,
            rhog=_gas_density(self.fluid, pressure),
            mul=2e-3,
            mug=1.3e-5,
            sigma=0.025,
            P=pressure * _PASCAL,
            D=self.diameter,
            angle=angle,
            roughness=4.5e-5,
            acceleration=False,
        )
        return pascal_per_metre / _PASCAL


def choke_opening(rates: Floats, inlet: float, outlet: float, kv: float, fluid: Fluid) -> float:
    """The opening, from 0 to 1, at which a linear valve passes `rates` between these pressures.

    The phases move together, and the gas is corrected for its expansion through the valve.
    """
    if not rates.any():
        return 0.0
    drop = min(inlet - outlet, _CRITICAL_DROP * inlet)
    if drop <= 0.0:
        return 1.0
    stream = _Stream.of(rates, fluid)
    expansion = 1.0 - drop / (3.0 * _CRITICAL_DROP * inlet)
    volume = stream.gas_share / (_gas_density(fluid, inlet) * expansion**2)
    volume += (1.0 - stream.gas_share) / stream.liquid_density
    needed = 3600.0 * stream.mass * math.sqrt(volume / (1000.0 * drop))
    return min(needed / kv, 1.0)


@dataclass(frozen=True)
class _Stream:
    """Gas and one mixed liquid."""

    mass: float  # kg/s
    gas_share: float  # of the mass
    liquid_density: float

    @classmethod
    def of(cls, rates: Floats, fluid: Fluid) -> _Stream:
        gas, oil, water = map(float, rates)
        gas_mass = 1000.0 * gas * fluid.gas_density
        liquid_mass = oil * fluid.oil_density + water * fluid.water_density
        density = liquid_mass / (oil + water) if liquid_mass else fluid.oil_density
        return cls((gas_mass + liquid_mass) / _DAY, gas_mass / (gas_mass + liquid_mass), density)


def _gas_density(fluid: Fluid, pressure: float) -> float:
    compression = pressure / 1.01325 * 288.15 / (273.15 + fluid.temperature)
    return fluid.gas_density * compression / fluid.gas_z_factor

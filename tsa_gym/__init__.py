"""Discretised PDEs as Gymnasium environments. Importing this registers their ids."""

from tsa_gym import source as _source  # noqa: F401  (hashes the source as it is imported)
from tsa_gym.derivatives import Jacobians
from tsa_gym.env import ControlEnv
from tsa_gym.grid import Grid
from tsa_gym.problem import Problem
from tsa_gym.registration import register_all as _register_all
from tsa_gym.sb3 import to_sb3
from tsa_gym.vector import ControlVectorEnv

__all__ = ["ControlEnv", "ControlVectorEnv", "Grid", "Jacobians", "Problem", "to_sb3"]

_register_all()

"""Ride-share drivers who choose where to wait for riders, after Li et al., arXiv:1907.08912."""

from mdpcg.rideshare._city import City, build
from mdpcg.rideshare._manhattan import manhattan
from mdpcg.rideshare._parameters import Parameters
from mdpcg.rideshare._zones import Zones

__all__ = ["City", "Parameters", "Zones", "build", "manhattan"]

"""Calibrations at Clifford points of the circuit that is measured."""

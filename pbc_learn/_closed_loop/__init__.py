"""The closed loop: the one object that engines, proofs, the simulator and the exporters take."""

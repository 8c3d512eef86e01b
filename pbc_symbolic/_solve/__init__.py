"""Solve the matching PDEs of IDA-PBC. `ladder` lists the forms that are tried."""

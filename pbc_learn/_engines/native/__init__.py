"""The native engine: C that is generated from the program, one trajectory per SIMD lane."""

"""The approach: how a controller reaches its region from starts that must swing up first."""

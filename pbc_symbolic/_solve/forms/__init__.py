"""The forms of H_d and F_d that `ladder` tries, and the integration that they share."""

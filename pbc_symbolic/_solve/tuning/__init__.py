"""Values for the gains that a solution leaves free."""

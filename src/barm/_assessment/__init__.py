"""How far a fit of one rank can be trusted."""

"""The selector: one hold-out, one race, one stacker and one calibrator."""

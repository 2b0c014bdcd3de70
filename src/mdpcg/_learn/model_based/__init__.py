"""Learning with a rough model, whose costs are calibrated to what is seen."""

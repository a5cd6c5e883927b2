"""Tracks of moving jammers: a predictor, an updater, an initiator and their tracker."""

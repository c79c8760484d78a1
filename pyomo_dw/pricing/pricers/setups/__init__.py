"""Continuous knapsacks behind a set-up: an arc of a network design, or a site."""

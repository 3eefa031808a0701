"""Equilibrium reference points, such as MSY and F at an SPR, and a stock's growth rate."""

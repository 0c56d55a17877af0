"""Turbines and their governors, each one function that reads like its block diagram."""

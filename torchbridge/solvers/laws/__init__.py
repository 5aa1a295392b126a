"""Laws, which are what a solver finds for one population.

They know nothing of groups, names, files or Lightning.
"""

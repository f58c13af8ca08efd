"""From a plan to orders in whole lots."""

"""The default method: a lean stage for every problem, and a careful one for those that it leaves."""

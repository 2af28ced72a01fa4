"""The one loop, and the stages and attempts that a problem goes through."""

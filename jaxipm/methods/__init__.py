"""What a method is made of: its hooks, the Newton system, and the self-dual step."""

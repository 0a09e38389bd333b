"""Ways to adapt to one episode, and to differentiate through the adaptation."""

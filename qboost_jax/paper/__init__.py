"""The paper's experiments: its design, its published figures, and our tables beside them."""

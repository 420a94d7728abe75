"""The paper's experiments section: its design, its published figures, and our tables beside them."""

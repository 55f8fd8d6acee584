"""The panel: targets of every kind with known answers, on which a change must prove itself."""

"""The stage that grows a circuit: it chooses rotations, and fits their angles."""

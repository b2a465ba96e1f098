"""The sketches of many numbered groups, behind one interface: `Groups`."""

"""Each engine on its way through a plan, in rounds of half a second; and the choice of one."""

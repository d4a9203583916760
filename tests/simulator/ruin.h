/* Damage beyond what any redundancy can mend. */
#pragma once

/*
 * Lets the same places rot on all members of a cold pool. Each read must then be right or an
 * error, and writing over a place must cure it.
 */
void ruin_and_read(void);

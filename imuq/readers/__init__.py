"""From bytes to clean Samples, or to a Track. Nothing later revisits columns, units or the clock.

A log takes these steps once, in this order. `log` calls them, and `decisions` is their record.

    1. open                     sources, formats/, protocols/, ports
    2. choose the streams       streams, companions, platforms
    3. join them by time        timing/joined_table, timing/join
    4. choose the columns       columns, headerless
    5. choose the clock         timing/clock, timing/timestamps
    6. choose the units         units, loggers, preamble
    7. convert to SI            log
    8. drop bad rows            cleaning, which also chains the rest
    9. repair the clock         timing/clock_repair
    10. increments to rates, axis maps, clipping marks: cleaning, axes, clipping
"""

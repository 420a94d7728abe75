"""Figures from Avito's BAT benchmark.

Sources: avito-tech/bat-autobidding-benchmark and katyanaveka/BAT, both under the MIT licence.
"""

#: Each hour's share of a day's traffic, over 114 regions and all weekdays.
HOURLY_SHARES = (
    0.0143, 0.0096, 0.0079, 0.0083, 0.0103, 0.0140, 0.0201, 0.0292, 0.0437, 0.0601, 0.0706, 0.0733,
    0.0727, 0.0715, 0.0693, 0.0666, 0.0629, 0.0583, 0.0540, 0.0493, 0.0436, 0.0376, 0.0307, 0.0222,
)  # fmt: skip
#: Budget per day of 140 campaigns, at every fifth percentile.
DAILY_BUDGETS = (
    6.9, 13.0, 19.1, 28.6, 37.1, 43.8, 55.8, 63.4, 73.0, 82.3, 89.8, 100.4, 122.7, 164.6, 222.4,
    267.4, 390.7, 542.3, 741.6, 860.3, 2766.0,
)  # fmt: skip
#: How many of those campaigns ran for each number of days.
LIFETIMES = {2: 18, 3: 29, 4: 4, 5: 16, 7: 71, 12: 2}
#: Among those campaigns.
CATEGORIES = 38

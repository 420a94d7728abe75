"""Sets our auction against a platform's own log.

`evidence` samples the log's auctions, `replay` clears them by one rule, and `rule_search` looks for
the rule that gives the log's winners and costs. `exposure` settles the slots' weights, `spend` adds
up what the log charged, and `realism` sets a simulation with reacting bidders beside that.
"""

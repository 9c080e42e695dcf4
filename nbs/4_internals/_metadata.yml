# These pages repeat the guide's terms, and would crowd it out of the results.
search: false

"""The engine for any event that is a function of standard normals z: splitting, with a fitted law to speed it up.

`search` climbs a `ladder`, fits a `proposal` to its top and to the other `starts`, and checks each by the other.
`sampling` then draws afresh, by the proposal alone where it has passed the check and by both where it has not.
"""

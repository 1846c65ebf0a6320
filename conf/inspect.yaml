# Show a dataset's configuration, how complete it is, and the spread of its labels.
#
#   thzjrc-inspect data/paper
#   thzjrc-inspect data/paper verify=true
defaults:
  - _self_
  - quiet

path: null  # the store; `path=` can be left out
verify: false  # check every checksum and solve some labels again; exit 1 on a fault
resolve: 64  # how many labels verify=true solves again
repair: false  # first write again whatever is missing or damaged, from the store's own configuration

# The 15-line recurrent module of the board of moving_user.
_target_: thzjrc.tasks.tracking.maps.SmallRecurrent
width: 16

# A plain module of 100,000 weights. It needs task=channel.
_target_: thzjrc.models.mixer.Mixer
ports: 48
width: 16

# The millimetre-wave channel on which MO-AltMin was published.
defaults: [paper, _self_]

los: false
clusters: 5
rays: 10
nlos_db: 0
fading: rayleigh
azimuth: [-180, 180]
elevation: [0, 180]
ray_spread_deg: 10

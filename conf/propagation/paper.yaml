los: true  # whether the channel has a direct path
clusters: 4  # how many clusters of scattered paths the channel has
rays: 1  # how many paths each cluster has
nlos_db: -10  # the power of each scattered path over that of the direct one
fading: none  # none gives the scattered paths a fixed size, and rayleigh a random one
azimuth: [-150, 150]  # the range of the paths' azimuths, in degrees
elevation: [70, 90]  # the range of the paths' elevations, in degrees
ray_spread_deg: 0  # the spread of a cluster's paths around its direction
cluster_delay_ns: 3.12  # the mean delay of a cluster behind the direct path
ray_delay_ns: 0.91  # the mean further delay of each path in a cluster
distance_m: 10  # the distance to the receiver, for the path loss
path_loss_exponent: 2  # the power of the distance by which the path loss grows; 2 is free space
absorption_db_per_km: 5.25  # the air's absorption; itu takes it from ITU-R P.676
room: null  # a room to trace in place of the model; propagation=room sets one
sites: null  # random sites to trace in place of the model; propagation=sites sets them

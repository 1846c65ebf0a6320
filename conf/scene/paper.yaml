count: 3  # how many targets a scene has
azimuth: [-50, 50]  # the range of the targets' azimuths, in degrees
elevation: [90, 90]  # the range of the targets' elevations, in degrees; 90 is the horizon
resolution: 1  # the step, in degrees, of the grid that azimuths are drawn from; 0 means no grid
separation: 1  # the least angle between two targets, in degrees

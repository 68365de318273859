export { startCluster } from './drill/sandbox/start-cluster.js'
export type { Cluster, ClusterNode, ClusterOptions } from './drill/sandbox/types.js'

/* eslint-disable @typescript-eslint/no-require-imports -- `require` is what is being tested */
const { RouterPool } = require('pg-switchyard')
const { startCluster } = require('pg-switchyard/testing')
const route = require('./route.cjs')

void route(RouterPool, startCluster)

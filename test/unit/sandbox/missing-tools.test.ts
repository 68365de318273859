import { afterEach, expect, test, vi } from 'vitest'
import { startCluster } from '../../../src/testing.js'

afterEach(() => {
  vi.doUnmock('testcontainers')
  vi.unstubAllEnvs()
})

test('without testcontainers, the error says what to install', async () => {
  vi.doMock('testcontainers', () => Promise.reject(new Error('Cannot find package')))
  await expect(startCluster({ backend: 'containers' })).rejects.toThrow('npm install -D testcontainers')
})

test('without an engine, the error says so', async () => {
  vi.doMock('testcontainers', () => ({ getContainerRuntimeClient: () => Promise.reject(new Error('None')) }))
  await expect(startCluster({ backend: 'containers' })).rejects.toThrow('found no container engine')
})

test('without openssl, tls says that it needs it', async () => {
  vi.stubEnv('PATH', __dirname)
  await expect(startCluster({ tls: true })).rejects.toThrow('tls needs a working openssl')
})

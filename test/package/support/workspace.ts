import { execFile } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import manifest from '../../../package.json'

/** Resolves to the output, and rejects with it. */
export function run(cwd: string, program: string, ...args: string[]) {
  // `npm run` puts the checkout on the PATH and in npm's variables, where it could hide a broken install.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local)|GIT_(DIR|INDEX|WORK))/.test(name),
  )
  const PATH = process.env.PATH?.split(':')
    .filter((entry) => !entry.endsWith('node_modules/.bin'))
    .join(':')
  const env = { ...Object.fromEntries(inherited), PATH, NODE_PATH: undefined }
  return new Promise<string>((resolve, reject) => {
    execFile(program, args, { cwd, env }, (error, stdout) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`))
      else resolve(stdout)
    })
  })
}

/** Packing rebuilds dist/, so it is done in a copy: a repository with one commit of the working tree. */
export async function publishCopy(directory: string) {
  const copy = join(directory, 'source')
  const files = await run('.', 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
  for (const file of files.split('\0').filter(existsSync)) cpSync(file, join(copy, file))
  const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false']
  const git = (...args: string[]) => run(copy, 'git', ...settings.flatMap((one) => ['-c', one]), ...args)
  await git('init')
  await git('add', '.')
  await git('commit', '--message', 'Copy')
  symlinkSync(resolve('node_modules'), join(copy, 'node_modules'))
  await run(copy, 'npm', 'pack', '--pack-destination', directory)
  return {
    tarball: join(directory, `${manifest.name}-${manifest.version}.tgz`),
    git: `git+${pathToFileURL(copy).href}`,
  }
}

export function newApplication(directory: string) {
  mkdirSync(directory)
  cpSync('test/package/consumer', directory, { recursive: true })
  writeFileSync(join(directory, 'package.json'), '{ "private": true }')
  return directory
}

export function install(application: string, ...packages: string[]) {
  return run(application, 'npm', 'install', '--prefer-offline', ...packages)
}

import pg from 'pg'

/** The application's role: it owns nothing, and belongs to no other role. */
export const APP = { user: 'app', password: 'app-password' }

export const CREATE_APP = `
  create role ${APP.user} login password '${APP.password}';
  grant select, insert on all tables in schema public to ${APP.user};
  grant usage on all sequences in schema public to ${APP.user}`

export async function queryOnce(config: pg.ClientConfig, text: string) {
  const client = new pg.Client(config)
  client.on('error', () => undefined)
  await client.connect()
  return client.query(text).finally(() => client.end())
}

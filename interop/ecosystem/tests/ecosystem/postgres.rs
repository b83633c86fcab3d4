//! sqlx against PostgreSQL.

use std::time::{Duration, Instant};

use sqlx::postgres::{PgConnectOptions, PgListener, PgPool};

use crate::servers::Postgres;

hosted_tests!(a_pool_serves_the_tasks_of_both_runtimes);

async fn connect(server: &Postgres) -> PgPool {
    let options = PgConnectOptions::new_without_pgpass().socket(server.folder.path()).port(5432);
    let options = options.username(Postgres::USER).database("postgres");
    let start = Instant::now();
    loop {
        match PgPool::connect_with(options.clone()).await {
            Ok(pool) => return pool,
            Err(error) => assert!(start.elapsed() < Duration::from_secs(30), "{error}"),
        }
        sdev::time::sleep(Duration::from_millis(20)).await;
    }
}

async fn insert(pool: PgPool, number: i32) {
    let mut transaction = pool.begin().await.unwrap();
    let query = sqlx::query("INSERT INTO numbers VALUES ($1)").bind(number);
    query.execute(&mut *transaction).await.unwrap();
    // The odd ones are dropped, which sqlx rolls back in a task of its own.
    if number % 2 == 0 {
        transaction.commit().await.unwrap();
    }
}

/// All in one test, since making a database takes a second.
async fn a_pool_serves_the_tasks_of_both_runtimes() {
    let Some(server) = Postgres::start() else { return };
    let pool = connect(&server).await;
    sqlx::query("CREATE TABLE numbers (number int)").execute(&pool).await.unwrap();

    // More tasks than the pool has connections.
    let ours = Vec::from_iter((0..40).map(|number| sdev::spawn(insert(pool.clone(), number))));
    let theirs = Vec::from_iter((40..80).map(|number| tokio::spawn(insert(pool.clone(), number))));
    for (ours, theirs) in ours.into_iter().zip(theirs) {
        ours.await.unwrap();
        theirs.await.unwrap();
    }
    let query = sqlx::query_scalar::<_, i32>("SELECT number FROM numbers ORDER BY number");
    assert_eq!(query.fetch_all(&pool).await.unwrap(), Vec::from_iter((0..80).step_by(2)));

    // sdev's timer cancels a wait on tokio's socket, and the socket is good afterwards.
    let mut listener = PgListener::connect_with(&pool).await.unwrap();
    listener.listen("news").await.unwrap();
    assert!(sdev::time::timeout(Duration::from_millis(20), listener.recv()).await.is_err());
    sqlx::query("NOTIFY news, 'done'").execute(&pool).await.unwrap();
    assert_eq!(listener.recv().await.unwrap().payload(), "done");
    drop(listener);
    pool.close().await;
}
